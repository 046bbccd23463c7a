"""The numerical cores that learners share. Arrays only."""
