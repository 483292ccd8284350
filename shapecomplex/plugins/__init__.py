"""What a method or an analysis declares and implements, and how they are found."""
