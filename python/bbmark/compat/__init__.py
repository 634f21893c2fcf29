"""Drop-in replacements for other tools: change the import and nothing else."""
