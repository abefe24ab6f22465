"""What every layer needs: argument checks, limits, threads and progress."""
