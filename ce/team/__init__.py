"""Several CEs as one control plane. Each puts what the others set into its kernel, and FEs follow one.

So any CE's kernel can be the truth, and a change of the lead changes no route.
"""
