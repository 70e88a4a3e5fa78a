"""What a fitted rule is: something that gives the serving cell in each step."""
