"""Domains: signed distances, closest boundary points and samples."""

import fktorch.geometry.csg.domain  # noqa: F401  (gives every domain its operators)
