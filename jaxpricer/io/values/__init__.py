"""Single values as people write them: dates, times, time zones and option symbols."""
