"""Files: meshes in; tables, fields, plots and checkpoints out."""
