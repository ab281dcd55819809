"""The CE's kernel, which is the truth about the router: how it is read, and set for applications."""
