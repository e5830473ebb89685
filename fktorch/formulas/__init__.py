"""The formula language of problem files: parsed into torch operations, never passed to eval."""

from fktorch.formulas.formula import Formula

__all__ = ["Formula"]
