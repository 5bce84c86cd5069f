"""A study plan: its file, its checks, and the tasks that its analyses stand for."""
