"""The verb ``validate``: hide observations, fill them, and score the result."""
