"""What a transform is given: its containers, its values, and what those mean."""
