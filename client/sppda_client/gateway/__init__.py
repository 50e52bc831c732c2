"""HTTP for people and their programs: files, ranges and listings."""
