"""Stock chains, as YAML."""
