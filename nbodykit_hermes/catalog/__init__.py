"""Reading, checking and distributing objects. Nothing here knows of a mesh."""
