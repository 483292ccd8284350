"""What is shown of a result, as plain values, and the page that draws them."""
