// Cuts a shape open with a plane, { normal, level }. What lies above the level goes.
// A shape is { points, cells }, with one list in cells for each corner. Points keep their rows.

// What is left, and the segments along which the plane meets a surface.
function cutOpen({ points, cells }, plane) {
  if (!plane) return { points, cells, rim: [] };
  const heights = Array.from({ length: points.length / 3 }, (_, row) => dot(pointAt(points, row), plane.normal) - plane.level);
  const [moved, kept, rim] = [points.slice(), cells.map(() => []), []];

  function crossing(inside, outside) {
    const share = heights[inside] / (heights[inside] - heights[outside]);
    const [from, to] = [pointAt(points, inside), pointAt(points, outside)];
    const found = AXES.map((n) => from[n] + share * (to[n] - from[n]));
    moved.set(found, 3 * outside); // which gives the cut a straight edge
    return found;
  }

  for (let cell = 0; cell < cells[0].length; cell++) {
    const corners = cells.map((corner) => corner[cell]);
    const inside = corners.filter((row) => heights[row] <= 0);
    if (!inside.length) continue;
    corners.forEach((row, n) => kept[n].push(row));
    const ends = corners.filter((row) => heights[row] > 0).flatMap((outside) => inside.map((row) => crossing(row, outside)));
    if (ends.length === 2) rim.push(...ends, null);
  }
  return { points: moved, cells: kept, rim };
}

// The plane that takes this share off the points, from the side that the normal points to.
function planeThrough(points, normal, share) {
  let [low, high] = [Infinity, -Infinity];
  for (let row = 0; row < points.length / 3; row++) {
    const height = dot(pointAt(points, row), normal);
    [low, high] = [Math.min(low, height), Math.max(high, height)];
  }
  return { normal, level: high - share * (high - low) };
}
