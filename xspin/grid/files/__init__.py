"""Files for the command: open them in good chunks, and write them whole or not at all."""
