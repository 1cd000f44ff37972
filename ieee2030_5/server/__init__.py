"""The IEEE 2030.5 server: a table of resources (`sets`) and one application that serves them.

`Sep2Operator` is the operator's way to what only IEEE 2030.5 has.
"""

from ieee2030_5.server.operator import Published, Sep2Operator

__all__ = ["Published", "Sep2Operator"]
