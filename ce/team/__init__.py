"""Several CEs as one control plane. Each puts what the others set into its kernel, and FEs follow one."""
