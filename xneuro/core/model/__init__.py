"""How a format describes a recording: its groups, readers, scaling and roles."""
