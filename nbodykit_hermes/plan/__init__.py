"""From the scales of a measurement and its catalogs to its mesh and its memory."""
