"""What several tests, and some benchmarks, share: exact solutions, problems and small tools."""
