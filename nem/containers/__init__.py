"""A lab as containers: the export to Compose or containerlab, and what each container then runs."""
