"""What every layer needs of the computer: files, hashes, text, progress and processes."""
