"""The command's files: opened in good chunks, and written whole or not at all."""
