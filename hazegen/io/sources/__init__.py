"""Collections of scenes: finding them, screening their tiles, and keeping them open or cached."""
