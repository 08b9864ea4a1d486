"""The accuracy of a map, and the areas of its classes with their margins."""
