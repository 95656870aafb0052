"""The experiments behind docs/studies.md. `make studies` runs them and rewrites that page."""
