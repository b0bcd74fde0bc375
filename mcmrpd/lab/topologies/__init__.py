"""Other people's network maps: reading them, making some up, and turning them into labs."""
