"""What we are measured against: other codes, and the floors that no mesh code can beat."""
