"""What is really so in a running lab, and the five promises that its routers are held to."""
