"""Where an algorithm's loss comes from: its critic, its actor, or its data."""
