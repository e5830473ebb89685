"""Fits of a `System`: least squares on polytopes, series over a period, steps in time, and walks."""
