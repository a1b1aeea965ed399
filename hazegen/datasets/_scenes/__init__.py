"""Work on whole image files, of any size, for the command line."""
