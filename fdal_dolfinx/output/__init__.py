"""What a solution becomes outside Python: ParaView files, a picture and the run report."""
