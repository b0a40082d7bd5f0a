"""Times as files write them: their forms, zones and steps, and the choice among readings."""
