"""When is a draw given up, and what is the user told?"""
