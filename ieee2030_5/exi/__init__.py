"""EXI as IEEE 2030.5 uses it: schema-informed, not strict, bit-packed, nothing preserved.

Use it through `ieee2030_5.codec`, with `encoding="exi"`.
"""

from ieee2030_5.exi.decoder import MAX_SIZE, decode
from ieee2030_5.exi.encoder import encode
from ieee2030_5.exi.header import is_exi
