"""What a Dataset shares with its workers and threads: its epoch, warnings and open files."""
