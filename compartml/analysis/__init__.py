"""Questions about one model, a file or folder for each."""
