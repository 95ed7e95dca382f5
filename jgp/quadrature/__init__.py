"""GaSP integration and ASSIA."""
