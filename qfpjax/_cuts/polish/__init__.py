"""Newton's method after the cutting planes, where only samples around x can show its kinks."""
