//! Makes `Value`, `Type` and their dispatch from one row for each type.

macro_rules! values {
    ($($variant:ident($object:ty) = $name:literal,)+) => {
        /// Stored inside the entry, so each variant is at most two words.
        #[derive(Clone)]
        pub enum Value {
            $($variant($object),)+
        }

        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Type {
            $($variant,)+
        }

        impl Type {
            /// The name that TYPE gives.
            pub fn name(self) -> &'static str {
                match self { $(Self::$variant => $name,)+ }
            }

            /// The type that an RDB file of this version saves under `tag`.
            #[inline]
            pub fn of_tag(tag: u8, version: u16) -> Option<Self> {
                $(if <$object>::has_tag(tag, version) { return Some(Self::$variant); })+
                None
            }

            pub fn read(self, reader: &mut Reader, tag: u8) -> Parsed {
                match self { $(Self::$variant => <$object as Codec>::read(reader, tag),)+ }
            }
        }

        impl Value {
            pub fn kind(&self) -> Type {
                match self { $(Self::$variant(_) => Type::$variant,)+ }
            }

            #[inline]
            pub fn needs_redis_8(&self) -> bool {
                match self { $(Self::$variant(object) => object.needs_redis_8(),)+ }
            }

            pub fn least_version(&self) -> Version {
                match self { $(Self::$variant(object) => object.least_version(),)+ }
            }

            pub fn tag(&self, version: Version) -> u8 {
                match self { $(Self::$variant(object) => object.tag(version),)+ }
            }

            pub fn begin_save(&self, out: &mut Encoder) -> SaveCursor {
                match self { $(Self::$variant(object) => SaveCursor::$variant(object.begin_save(out)),)+ }
            }

            pub fn save_step(&self, out: &mut Encoder, cursor: SaveCursor, limit: usize) -> Option<SaveCursor> {
                match (self, cursor) {
                    $((Self::$variant(object), SaveCursor::$variant(cursor)) => {
                        object.save_step(out, cursor, limit).map(SaveCursor::$variant)
                    })+
                    _ => unreachable!("a value keeps its type while it is being saved"),
                }
            }

            pub fn freeze(&mut self, cursor: SaveCursor, freezer: &rdb::Freezer) -> rdb::Freeze<Self> {
                match (self, cursor) {
                    $((Self::$variant(object), SaveCursor::$variant(cursor)) => match object.freeze(cursor, freezer) {
                        rdb::Freeze::Whole => rdb::Freeze::Whole,
                        rdb::Freeze::InPlace => rdb::Freeze::InPlace,
                        rdb::Freeze::Shared(copy) => rdb::Freeze::Shared(copy.into()),
                    })+
                    _ => unreachable!("the cursor is the value's own"),
                }
            }

            pub fn save_frozen(&mut self, out: &mut Encoder, limit: usize) -> bool {
                match self { $(Self::$variant(object) => object.save_frozen(out, limit),)+ }
            }

            pub fn thaw(&mut self) {
                match self { $(Self::$variant(object) => object.thaw(),)+ }
            }
        }

        /// Each type's `Codec::Cursor`.
        #[derive(Clone, Copy)]
        pub enum SaveCursor {
            $($variant(<$object as Codec>::Cursor),)+
        }

        /// Each type's `Codec::Part`.
        pub enum MemberPart {
            $($variant(<$object as Codec>::Part),)+
        }

        /// Each type's `Codec::Builder`.
        pub enum ValueBuilder {
            $($variant(<$object as Codec>::Builder),)+
        }

        impl ValueBuilder {
            pub fn new(kind: Type) -> Self {
                match kind { $(Type::$variant => Self::$variant(Default::default()),)+ }
            }

            #[inline]
            pub fn add(&mut self, part: &MemberPart, context: &mut BuildContext) -> Parsed {
                match (self, part) {
                    $((Self::$variant(builder), MemberPart::$variant(part)) => {
                        <$object as Codec>::add(builder, part, context)
                    })+
                    _ => Err(Problem::Damaged("contents of another type")),
                }
            }

            /// As `Object::compress`, for what has been added so far.
            pub fn compress(&mut self, cursor: u64, compressor: &mut Compressor) -> u64 {
                match self {
                    $(Self::$variant(builder) => {
                        <$object as Codec>::unfinished(builder).map_or(0, |value| value.compress(cursor, compressor))
                    })+
                }
            }

            pub fn finish(self) -> Value {
                match self { $(Self::$variant(builder) => <$object as Codec>::finish(builder).into(),)+ }
            }
        }

        impl Object for Value {
            fn encoding(&self) -> &'static str {
                match self { $(Self::$variant(object) => object.encoding(),)+ }
            }

            fn allocated(&self, samples: usize) -> usize {
                match self { $(Self::$variant(object) => Object::allocated(object, samples),)+ }
            }

            fn allocated_if_plain(&self, samples: usize) -> usize {
                match self { $(Self::$variant(object) => object.allocated_if_plain(samples),)+ }
            }

            #[inline]
            fn may_compress(&self) -> bool {
                match self { $(Self::$variant(object) => object.may_compress(),)+ }
            }

            fn compress(&mut self, cursor: u64, compressor: &mut Compressor) -> u64 {
                match self { $(Self::$variant(object) => object.compress(cursor, compressor),)+ }
            }

            fn expand(&mut self, cursor: u64) -> u64 {
                match self { $(Self::$variant(object) => Object::expand(object, cursor),)+ }
            }

            fn block_count(&self) -> usize {
                match self { $(Self::$variant(object) => object.block_count(),)+ }
            }

            fn is_exhausted(&self) -> bool {
                match self { $(Self::$variant(object) => object.is_exhausted(),)+ }
            }

            fn defragment(&mut self, cursor: u64) -> u64 {
                match self { $(Self::$variant(object) => object.defragment(cursor),)+ }
            }

            fn prefetch(&self, member: &[u8], step: u8) -> bool {
                match self { $(Self::$variant(object) => object.prefetch(member, step),)+ }
            }

            fn digest(&self, digest: &mut Digest) {
                match self { $(Self::$variant(object) => object.digest(digest),)+ }
            }

            #[inline]
            fn member_expiry(&self) -> Option<&'static MemberExpiry> {
                match self { $(Self::$variant(object) => object.member_expiry(),)+ }
            }

            #[inline]
            fn earliest_deadline(&self) -> Option<i64> {
                match self { $(Self::$variant(object) => Object::earliest_deadline(object),)+ }
            }

            #[inline]
            fn is_dead(&self, now: i64) -> bool {
                match self { $(Self::$variant(object) => Object::is_dead(object, now),)+ }
            }

            fn remove_due(&mut self, now: i64) -> Expired {
                match self { $(Self::$variant(object) => Object::remove_due(object, now),)+ }
            }
        }

        $(
            impl From<$object> for Value {
                fn from(object: $object) -> Self {
                    Self::$variant(object)
                }
            }

            impl WrapsParts for $object {
                #[inline]
                fn wrap(part: <Self as Codec>::Part) -> MemberPart {
                    MemberPart::$variant(part)
                }
            }

            impl Variant for $object {


                #[inline]
                fn of(value: &Value) -> Option<&Self> {
                    if let Value::$variant(object) = value { Some(object) } else { None }
                }

                #[inline]
                fn of_mut(value: &mut Value) -> Option<&mut Self> {
                    if let Value::$variant(object) = value { Some(object) } else { None }
                }
            }
        )+
    };
}

pub(super) use values;
