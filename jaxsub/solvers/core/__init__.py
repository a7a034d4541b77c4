"""What the algorithms share: checks on arguments, the driver, results, sweeps and batches."""
