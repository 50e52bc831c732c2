"""The planner: estimate many arrays in closed form, build the best few, and improve them."""
