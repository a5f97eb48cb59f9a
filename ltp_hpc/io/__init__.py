"""Files: formats, models, tables, fields, checkpoints and reports."""
