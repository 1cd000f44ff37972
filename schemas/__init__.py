"""Finds the official XSDs, validates against them, and generates the models from them."""

from schemas.locate import NAMES, SchemaNotFoundError, find_xsd
from schemas.validate import Validator

__all__ = ["SchemaNotFoundError", "Validator"]
