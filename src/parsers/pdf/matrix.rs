//! The transformations by which a PDF moves, turns and scales what it draws.

#[derive(Clone, Copy, Default)]
pub struct Vector {
    pub x: f32,
    pub y: f32,
}

impl Vector {
    pub fn dot(self, other: Self) -> f32 {
        self.x * other.x + self.y * other.y
    }

    pub fn length(self) -> f32 {
        self.dot(self).sqrt()
    }

    pub fn times(self, factor: f32) -> Self {
        Self { x: self.x * factor, y: self.y * factor }
    }

    pub fn minus(self, other: Self) -> Self {
        Self { x: self.x - other.x, y: self.y - other.y }
    }

    pub fn turned_left(self) -> Self {
        Self { x: -self.y, y: self.x }
    }
}

/// Where the axes and the origin of an inner space lie in an outer one.
#[derive(Clone, Copy)]
pub struct Matrix {
    pub x_axis: Vector,
    pub y_axis: Vector,
    pub origin: Vector,
}

impl Default for Matrix {
    fn default() -> Self {
        Self::new([1.0, 0.0, 0.0, 1.0, 0.0, 0.0])
    }
}

impl Matrix {
    /// Takes the six numbers in the order in which a PDF writes them.
    pub fn new([a, b, c, d, x, y]: [f32; 6]) -> Self {
        Self { x_axis: Vector { x: a, y: b }, y_axis: Vector { x: c, y: d }, origin: Vector { x, y } }
    }

    pub fn point(&self, inner: Vector) -> Vector {
        let offset = self.offset(inner);
        Vector { x: self.origin.x + offset.x, y: self.origin.y + offset.y }
    }

    pub fn offset(&self, inner: Vector) -> Vector {
        Vector {
            x: self.x_axis.x * inner.x + self.y_axis.x * inner.y,
            y: self.x_axis.y * inner.x + self.y_axis.y * inner.y,
        }
    }

    pub fn within(&self, outer: &Self) -> Self {
        Self {
            x_axis: outer.offset(self.x_axis),
            y_axis: outer.offset(self.y_axis),
            origin: outer.point(self.origin),
        }
    }

    pub fn move_by(&mut self, inner: Vector) {
        self.origin = self.point(inner);
    }

    /// The area that the inner space's unit square covers.
    pub fn area(&self) -> f32 {
        self.x_axis.turned_left().dot(self.y_axis).abs()
    }
}
