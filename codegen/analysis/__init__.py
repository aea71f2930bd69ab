"""What `analyze` tells a user: verdicts, witnesses, hypotheses and the report."""
