"""What the interior-point method and the cutting planes both know about optima and emptiness."""
