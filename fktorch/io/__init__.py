"""Problem files, points, geometry files, checkpoints, plots and exports."""
