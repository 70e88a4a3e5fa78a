"""From the reports in users' files, or in a simulator, to drives of equal steps."""
