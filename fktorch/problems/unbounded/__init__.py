"""An unbounded problem with few dimensions, as a bounded one in stretched coordinates."""
