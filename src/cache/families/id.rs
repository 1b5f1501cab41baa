//! The small numbers that stand for families.

/// How many ids there are, so that a set of them is one word.
pub const FAMILY_IDS: usize = 64;

/// A family keeps its id for as long as it lasts. Another may have it afterwards.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FamilyId(u8);

impl FamilyId {
    /// The keys that match no pattern, but start with a word and a separator. Rare families are among them.
    pub const REST: Self = Self(0);
    /// The other keys that match none, such as hashes. They are shown as part of the rest, but judged apart,
    /// so that a flood of them doesn't hide the rare families.
    pub const OPAQUE: Self = Self(FAMILY_IDS as u8 - 2);
    /// No key has this one. It labels what was observed under a family that has changed since.
    pub const FORGOTTEN: Self = Self(FAMILY_IDS as u8 - 1);

    /// Those that a pattern can have.
    pub fn for_patterns() -> impl Iterator<Item = Self> {
        (Self::REST.0 + 1..Self::OPAQUE.0).map(Self)
    }

    pub fn all() -> impl Iterator<Item = Self> {
        (0..FAMILY_IDS).map(Self::from_index)
    }

    pub fn from_index(index: usize) -> Self {
        Self((index % FAMILY_IDS) as u8)
    }

    #[inline]
    pub fn index(self) -> usize {
        usize::from(self.0) % FAMILY_IDS
    }
}

/// A set of families.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct FamilySet(u64);

impl FamilySet {
    #[inline]
    pub fn contains(self, family: FamilyId) -> bool {
        self.0 >> family.0 & 1 == 1
    }

    pub fn iter(self) -> impl Iterator<Item = FamilyId> {
        FamilyId::all().filter(move |&family| self.contains(family))
    }
}

impl FromIterator<FamilyId> for FamilySet {
    fn from_iter<I: IntoIterator<Item = FamilyId>>(families: I) -> Self {
        Self(families.into_iter().fold(0, |set, family| set | 1 << family.0))
    }
}
