"""A class for each family of responses, with its links, row terms and draws."""
