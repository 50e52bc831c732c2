"""Arrays, their constructions and the planner. `sppda` exports the public names."""
