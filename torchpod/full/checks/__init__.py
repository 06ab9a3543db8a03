"""What a full solve checks of its data and its mesh."""
