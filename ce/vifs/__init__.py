"""The CE's virtual interfaces. A VIF keeps its index and its carrier while the daemon restarts."""
