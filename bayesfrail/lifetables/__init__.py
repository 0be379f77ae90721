"""Life tables that assume no law: the observed rates, with their sampling error."""
